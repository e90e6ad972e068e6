"""The scikit-learn classifier and regressor, and the code that saves and loads them."""
