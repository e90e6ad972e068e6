"""Takes any gate down to those that a target runs: one walker, and one table of rules by gate."""
