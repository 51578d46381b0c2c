"""The first step of learning: the shape and the level of the noise, and the rows that do not fit it."""
