"""The scikit-learn classes: arguments in, attributes out."""
