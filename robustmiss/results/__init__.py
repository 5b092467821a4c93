"""Results objects. They hold numbers; robustmiss.report lays them out."""
