from celery import Celery
from celery.signals import worker_ready
from metered import work

celery = Celery(broker="memory://")
celery.conf.broker_transport_options = {"polling_interval": 0.01}
task = celery.task(work)


@worker_ready.connect
def queue_tasks(**details):
    for case in range(6):
        task.delay(case)
