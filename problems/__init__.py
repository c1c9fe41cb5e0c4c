"""Built-in problems, written with the public interface."""
