import pytest
from django.contrib.auth.models import Group, Permission, User
from django.test import Client


@pytest.fixture
def login(db):
    """Makes a client that is logged in as staff with the given groups, or permissions such as "view_call"."""

    def client_of(*grants):
        user = User.objects.create(username=f"user-{User.objects.count()}", is_staff=True)
        for grant in grants:
            if "_" in grant:
                user.user_permissions.add(Permission.objects.get(codename=grant))
            else:
                user.groups.add(Group.objects.get(name=grant))
        client = Client()
        client.force_login(user)
        client.user = user
        return client

    return client_of
