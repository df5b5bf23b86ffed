"""One owner's cluster: opening it, and running programs on its workers. Knows no models."""
