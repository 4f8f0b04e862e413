"""Mixed complementarity problems, restated as nonsmooth equations."""
