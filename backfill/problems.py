from usage.models.calls import UnpricedReason

NO_USAGE = UnpricedReason.NO_USAGE.value
NO_MODEL = UnpricedReason.NO_MODEL.value
NO_PRICE = UnpricedReason.NO_PRICE.value
PROVIDER_CHARGE = "providerCharge"
CHANGED_SINCE = "changedSince"

EXPLANATIONS = {
    NO_USAGE: "No token counts were kept, as with a streamed or failed call",
    NO_MODEL: "No model is named, and no default was assumed",
    NO_PRICE: "No price was in force at the time of the call",
    PROVIDER_CHARGE: "The cost is the provider's own charge",
    CHANGED_SINCE: "The call has changed since the job",
}
