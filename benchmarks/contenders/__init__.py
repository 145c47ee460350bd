"""The same order, written five ways. Each module has `serve`, which gives a function that places one order."""
