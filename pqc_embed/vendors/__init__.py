"""One folder for each vendor, which reads its chips and sends circuits to them."""
