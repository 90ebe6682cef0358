"""One small QP in, one primal-dual pair out."""
