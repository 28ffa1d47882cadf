"""What all benchmarks share: processes, clocks, tables and the bounds that they must keep."""
