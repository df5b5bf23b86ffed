"""Asking workers and waiting for enough replies, for an owner and a coordinator alike."""
