def explain(failure, newton):
    return f"{failure} {newton.linear_failure}"
