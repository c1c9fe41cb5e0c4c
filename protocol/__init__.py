"""Messages, their codec, sockets, keys and stored files. Internal."""
