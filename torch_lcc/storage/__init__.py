"""An owner's shares that stay on the workers: sending, confirming and repairing them."""
