"""What the parties say to each other. Bytes in, bytes out: no I/O and no clock."""
