"""A site that runs its own loop, with no coordinator. Every peer decodes every sum."""
