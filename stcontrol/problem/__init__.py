"""What is asked: `problem.Problem`, its wall conditions, and its `data`, some of them `sampled`.

A problem knows no mesh. `posing.posed` begins each call, where the two first meet.
"""
