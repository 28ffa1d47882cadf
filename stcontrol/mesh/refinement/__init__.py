"""Make a mesh finer by bisection, coarser by collapsing edges, or both to follow a metric."""
