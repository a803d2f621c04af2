"""A codec for each serial protocol that ships."""
