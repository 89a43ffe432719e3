"""Tables as people save them: reading, typing, encoding and writing."""
