"""The worker's half of each method that needs more than the interior-point loop."""
