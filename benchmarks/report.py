def tables(records):
    return {}
