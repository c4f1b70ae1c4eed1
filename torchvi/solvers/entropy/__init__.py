"""Methods for problems with an entropy. They work on the logits of x."""
