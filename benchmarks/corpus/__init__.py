"""Other people's problems, peers to solve them beside coopt, and a judge of each answer."""
