def nearest():
    "tmp"
