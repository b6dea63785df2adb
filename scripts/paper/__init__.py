"""The experiments of Li, Gibbons and Ročková, *Deep Computerized Adaptive Testing* (arXiv 2502.19275)."""
