"""Messages and algebra shared by both halves of the methods other than `schur`."""
