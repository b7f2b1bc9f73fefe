from random import Random

from usage.alerts.raising import raise_alert
from usage.models import Alert, Tenant


def test_one_alert_is_kept_for_a_kind_tenant_and_cause(db):
    acme = Tenant.objects.create(slug="acme").id
    distinct = [("caseSpike", acme, "a"), ("caseSpike", acme, "b"), ("cacheLoss", acme, "a"), ("caseSpike", None, "a")]
    for message, is_new in (("first", True), ("second", False)):
        for kind, tenant, cause in distinct:
            assert raise_alert(kind, "warning", tenant, message, cause=cause, link="/admin/") is is_new
    assert list(Alert.objects.values_list("message", flat=True)) == ["first"] * 4


def test_causes_too_long_for_an_index_stay_distinct(db):
    long = "".join(map(chr, Random(1).sample(range(0x20000, 0x2A000), 3000)))
    raised = [raise_alert("caseSpike", "warning", None, "m", cause=long + end) for end in "aba"]
    assert raised == [True, True, False]
