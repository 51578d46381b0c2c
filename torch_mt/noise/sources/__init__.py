"""Where noise is seen: in rows, and in the windows of a recording."""
