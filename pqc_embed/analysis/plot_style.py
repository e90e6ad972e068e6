"""Colours, markers and dashes that stay apart in print and for colour-blind readers."""

# This is the palette of Okabe and Ito, with grey in place of its yellow, which is faint on paper.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#888888")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<")
DASHES = ("-", "--", "-.", ":")
