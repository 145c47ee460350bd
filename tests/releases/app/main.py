"""The app, wired together."""

from stepwell import App
from tests.releases.app import ordinary, sagas, steps

# 32 bytes, which protect nothing but the recorded test data.
MASTER_KEY = b"only-for-tests-this-is-no-secret".hex()


def create_app(carrier: steps.Carrier) -> App:
    return App(
        task_queue="releases",
        workflows=[
            sagas.Purchase,
            sagas.Quote,
            sagas.Reservation,
            sagas.Booking,
            sagas.Subscription,
            sagas.Instalment,
            sagas.Plan,
            sagas.Weighing,
            sagas.Report,
            ordinary.Invoicing,
            *ordinary.WITHOUT_PLUGIN,
        ],
        steps=[
            steps.charge,
            steps.pack,
            steps.schedule,
            steps.buy_label,
            steps.ship,
            steps.hold,
            steps.settle,
            steps.weigh,
        ],
        states=[steps.Progress],
        resources=[carrier],
        activities=ordinary.ACTIVITIES,
        handlers=[steps.award_points, steps.reserve],
    )
