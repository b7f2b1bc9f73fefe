import pytest
from django.contrib.auth.models import Permission, User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.urls import reverse

from tests.billing.exports import anthropic, openai, upload
from usage.models import Bill

pytestmark = pytest.mark.django_db

PAGE, UPLOAD, REMOVE = "/admin/reconciliation/", "/admin/reconciliation/upload/", "/admin/reconciliation/remove/"


def send(client, text, **options):
    return client.post(UPLOAD, {"file": SimpleUploadedFile("<b>cost.csv", text.encode()), **options}, follow=True)


def test_an_empty_page_says_what_to_export(admin_client):
    assert "Export the cost, by day" in admin_client.get(reverse("reconciliation")).text


def test_an_upload_opens_its_own_days_and_names_stay_text(admin_client, django_assert_max_num_queries):
    page = send(admin_client, anthropic((2, "<script>x", "12.50"), (3, "=1+1", "0.00", "<i>w"))).text
    assert "Stored the anthropic bill for 2026-11-02 to 2026-11-03." in page
    assert "+$12.50" in page
    assert "&lt;script&gt;x" in page
    assert "<td>&lt;i&gt;w, Default</td>" in page
    assert not any(markup in page for markup in ("<script>x", "<i>w", "<b>cost"))
    with django_assert_max_num_queries(19):
        assert "=1+1" not in admin_client.get(PAGE, {"gaps": "1"}).text
    assert admin_client.get(PAGE, {"download": "reconciliation"}).text.splitlines()[1:] == [
        '2026-11-02,anthropic,<script>x,12.5,0,12.5,"gap, matches no model"',
        "2026-11-03,anthropic,'=1+1,0,0,0,matches no model",
    ]


def test_the_options_have_the_names_that_the_errors_give_them(admin_client):
    labels = [field.label for field in admin_client.get(PAGE).context["form"]]
    assert labels == ["File", "Account", "Provider", "Currency", "Date order", "Decimal mark", "Encoding", "Sheet"]


def test_a_bad_upload_is_explained_and_an_option_settles_it(admin_client):
    export = anthropic((2, "a", "1")).replace("2026-11-02", "02/11/2026")
    assert "Choose a file." in admin_client.post(UPLOAD, follow=True).text
    assert "is ambiguous" in send(admin_client, export).text
    assert "for 2026-11-02 to 2026-11-02" in send(admin_client, export, date_order="day-first").text


def test_removing_an_export_leaves_the_others(admin_client):
    upload(anthropic((2, "a", "1"), (3, "a", "1")))
    upload(openai((2, "b", "1")))
    admin_client.post(REMOVE, {"importedAt": Bill.objects.filter(provider="anthropic")[0].imported_at.isoformat()})
    assert Bill.objects.get().provider == "openai"


def test_each_action_needs_its_permission(client):
    upload(openai((2, "b", "1")))
    client.force_login(user := User.objects.create_user("viewer", is_staff=True))
    assert client.get(PAGE).status_code == 403
    user.user_permissions.add(Permission.objects.get(codename="view_call"))
    page = client.get(PAGE)
    assert (page.status_code, UPLOAD in page.text, REMOVE in page.text) == (200, False, False)
    assert send(client, anthropic((2, "a", "1"))).status_code == 403
    assert client.post(REMOVE, {"importedAt": Bill.objects.get().imported_at.isoformat()}).status_code == 403
