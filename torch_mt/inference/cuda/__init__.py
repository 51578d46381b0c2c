"""The pass on CUDA, with its walk as one Triton kernel. Importing these modules imports Triton."""
