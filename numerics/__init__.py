"""The interior-point loop and its linear algebra, over an abstract team. Internal."""
