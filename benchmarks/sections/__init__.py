"""The sections of run.py. Each `*_tables` asks for measurements, which its `*_jobs` takes."""
