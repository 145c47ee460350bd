"""Where the shop is wired together and configured."""
