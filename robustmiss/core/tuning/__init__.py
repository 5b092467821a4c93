"""The tuned predictor: corrections to the optimistic one, blended out of fold."""
