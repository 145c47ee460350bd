"""What a test changes to act as the passing of time, or as a deploy. It is outside the workflow's sandbox."""


class Policy:
    def __init__(self):
        self.limit = 900
        self.needs_account = False
        self.overrides = {}


POLICY = Policy()
