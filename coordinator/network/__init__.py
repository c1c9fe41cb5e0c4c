"""Who has joined, and the rounds of requests to them."""
