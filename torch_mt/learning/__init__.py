"""The order of the steps, from samples to a model. The maths is in the folders of the steps."""
