"""How good a result is: stability, scores against references, and generated scenes."""
