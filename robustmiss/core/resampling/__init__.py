"""Bootstrap schemes, block lengths and cross-validation folds."""
