"""A workflow that sends one email."""

import os
from datetime import timedelta

from temporalio import workflow

from activities.mail import Email, MailServer, send_email
from stepwell import App, Saga

HELLO = Email(to=["ada@example.com"], subject="Hello", body="Hello.")


@workflow.defn(sandboxed=False)
class Greet:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await saga.run(send_email, HELLO)


def mailing(url):
    quick = send_email.using(timeout=timedelta(seconds=2), settling=timedelta(0))
    return App(
        task_queue="mail", workflows=[Greet], steps=[quick], resources=[MailServer(url, "Shop <shop@example.com>")]
    )


app = mailing(os.environ.get("SMTP_URL"))
