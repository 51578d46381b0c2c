"""The pass on CUDA, as Triton kernels and two matrix products. Importing these modules imports Triton.

The kernels keep to what both its compiler and its interpreter accept. Their arguments are pointers and sizes that
Triton types itself. Counts that change with the batch or the graph are kept from its specialisation.
"""
