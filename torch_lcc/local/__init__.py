"""A site's own rows, model and loss, in plain PyTorch. Nothing here talks to another party."""
