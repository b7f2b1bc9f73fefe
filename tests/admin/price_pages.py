"""Using the price pages as a browser would."""

from html.parser import HTMLParser
from urllib.parse import parse_qsl, urlsplit

from tests.helpers import call, store
from usage.models import Call, LLMModel

MODELS, PRICES = "/admin/usage/llmmodel/", "/admin/usage/price/"
ADD = f"{PRICES}add/"
NEW_FOR_M = f"{ADD}?provider=acme-ai&model=m"


class Page(HTMLParser):
    """What a browser would show of a response, and what its form would send."""

    def __init__(self, response):
        super().__init__()
        self.fields, self.links, self.text, self._select, self._href = {}, {}, "", None, None
        self.feed(response.content.decode())
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "input" and given.get("type") != "checkbox" and "name" in given:
            self.fields[given["name"]] = given.get("value", "")
        elif tag == "select":
            self._select = given.get("name")
        elif tag == "option" and "selected" in given:
            self.fields[self._select] = given["value"]
        self._href = given.get("href") if tag == "a" else None

    def handle_data(self, data):
        self.text += f" {data}"
        if self._href:
            self.links.setdefault(data.strip(), self._href)


def submit(client, url, **typed):
    """Open a form, type into it and save. `v0_input` is the input rate of the first variant."""
    fields = Page(client.get(url)).fields
    for name, value in typed.items():
        fields[f"variants-{name[1]}-{name[3:]}" if name[0] == "v" else name] = value
    return Page(client.post(url, fields, follow=True))


def change(price):
    return f"{PRICES}{price.pk}/change/"


def model_page(name="m"):
    return f"{MODELS}{LLMModel.objects.get(name=name).pk}/change/"


def cost_of(id, **fields):
    """Of a new call of a million input tokens."""
    store(call(id, 1_000_000, 0, **fields))
    return Call.objects.get(external_id=id).cost_usd


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def listed(client, **query):
    return [(model.provider, model.name) for model in client.get(MODELS, query).context["cl"].result_list]
