"""What is added for the places where a solution is not smooth: lifts, features and points."""
