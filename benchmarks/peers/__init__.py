"""The same problems, written as users of other tools would write them."""
