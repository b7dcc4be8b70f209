"""django-ca under gunicorn on loopback. It validates http-01 on port 80."""

import contextlib
import os
import subprocess
from types import SimpleNamespace

from tests.support import CACHE, free_port, missing
from tests.support.pebble import background, write_tls_pair

_SETTINGS = """
SECRET_KEY = "only for this test"
ALLOWED_HOSTS = ["127.0.0.1"]
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "django_ca"]
DATABASES = {{"default": {{"ENGINE": "django.db.backends.sqlite3", "NAME": "{folder}/ca.db"}}}}
STORAGES = {{
    "django-ca": {{
        "BACKEND": "django.core.files.storage.FileSystemStorage",
        "OPTIONS": {{"location": "{folder}"}},
    }}
}}
ROOT_URLCONF = "site_urls"
USE_TZ = True
CA_USE_CELERY = False
CA_DEFAULT_HOSTNAME = "127.0.0.1:{port}"
"""
_URLS = """
from django.urls import include, path
urlpatterns = [path("", include("django_ca.urls"))]
"""
_SET_UP = """
import django
from django.core.management import call_command, execute_from_command_line
django.setup()
call_command("migrate", verbosity=0)
options = "--key-type EC --acme-enable --acme-contact-optional"
execute_from_command_line(f"django-admin init_ca {options} Root CN=Root".split())
"""


@contextlib.contextmanager
def django_ca(folder):
    """Gives the `url` and the HTTPS `root`."""
    python, port = CACHE / "django-ca" / "bin" / "python", free_port()
    if not (CACHE / "django-ca" / "installed.txt").exists():
        missing("django-ca (make components)")
    (folder / "site_settings.py").write_text(_SETTINGS.format(folder=folder, port=port))
    (folder / "site_urls.py").write_text(_URLS)
    env = {"DJANGO_SETTINGS_MODULE": "site_settings", "PYTHONPATH": str(folder), "HOME": str(folder)}
    subprocess.run([python, "-c", _SET_UP], env=os.environ | env, cwd=folder, check=True)
    root, key = write_tls_pair(folder)
    command = [python, "-m", "gunicorn", "--bind", f"127.0.0.1:{port}", "--certfile", root, "--keyfile", key]
    command += ["--preload", "django.core.wsgi:get_wsgi_application()"]
    with background(command, port, folder / "gunicorn.log", env, folder):
        yield SimpleNamespace(url=f"https://127.0.0.1:{port}/acme/directory/", root=root)
