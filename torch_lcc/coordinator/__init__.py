"""The coordinator: it admits the parties, asks the sites, and decodes their sums."""
