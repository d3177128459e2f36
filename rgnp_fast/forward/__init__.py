"""What every kind of model offers: predictions, random cases to try it on, and its verdict."""
