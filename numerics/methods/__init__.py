"""What both halves of a method other than `schur` share."""
