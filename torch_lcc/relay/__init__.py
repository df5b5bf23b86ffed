"""The relay of a study among peers: the one open port. It forwards sealed bytes."""
