"""The last step of learning: how many landmarks to have, their local models, and their links."""
