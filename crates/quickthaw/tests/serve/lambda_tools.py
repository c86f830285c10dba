"""A function's whole life under the unmodified AWS CLI and OpenTofu."""

import json
import os

import pytest
from harness import TOKEN, VMM, run, zipped

ROLE = "arn:aws:iam::000000000000:role/any"
APP = """
import os
def handler(event, context):
    return [{!r}, os.environ.get("TAG"), os.path.exists("/opt/python/shared.py")]
"""


@pytest.fixture
def daemon(serve):
    return serve(create_vmm=VMM)


def test_the_aws_cli(daemon, tmp_path):
    def aws(*arguments):
        return json.loads(daemon.aws(*arguments, "--function-name", "app").stdout or "{}")

    def code(word, **more):
        (tmp_path / "code.zip").write_bytes(zipped({"app.py": APP.format(word), **more}))
        return "--zip-file", f"fileb://{tmp_path}/code.zip"

    def result(*options):
        aws("invoke", tmp_path / "result", *options)
        return json.loads((tmp_path / "result").read_text())[:2]

    settings = ["--runtime", "python3.13", "--handler", "app.handler", "--role", ROLE]
    largest = code("one", ballast=os.urandom(50_000_000))
    aws("create-function", *settings, *largest, "--environment", "Variables={TAG=a}")
    aws("wait", "function-active-v2")
    assert result() == ["one", "a"]
    first = aws("publish-version")["Version"]
    aws("create-alias", "--name", "live", "--function-version", first)

    second = aws("update-function-code", *code("two"), "--publish")["Version"]
    aws("wait", "published-version-active", "--qualifier", second)
    aws("update-function-configuration", "--memory-size", "192")
    aws("wait", "function-updated-v2")
    assert (result(), result("--qualifier", "live")) == (["two", "a"], ["one", "a"])
    aws("update-alias", "--name", "live", "--function-version", second)
    assert result("--qualifier", "live") == ["two", "a"]
    aws("delete-function")
    assert daemon.call("GET", "/v1/functions/app").status_code == 404


PLAN = """
variable "endpoint" {}
variable "secret" {}
variable "tag" {}

terraform {
  required_providers {
    aws = { source = "registry.terraform.io/hashicorp/aws" }
  }
}

provider "aws" {
  region                      = "us-east-1"
  access_key                  = "quickthaw"
  secret_key                  = var.secret
  skip_credentials_validation = true
  skip_metadata_api_check     = true
  skip_requesting_account_id  = true
  endpoints { lambda = var.endpoint }
}

resource "aws_lambda_layer_version" "shared" {
  layer_name          = "shared"
  filename            = "layer.zip"
  source_code_hash    = filebase64sha256("layer.zip")
  compatible_runtimes = ["python3.13"]
}

resource "aws_lambda_function" "app" {
  function_name                  = "app"
  role                           = "arn:aws:iam::000000000000:role/any"
  runtime                        = "python3.13"
  handler                        = "app.handler"
  filename                       = "code.zip"
  source_code_hash               = filebase64sha256("code.zip")
  layers                         = [aws_lambda_layer_version.shared.arn]
  publish                        = true
  timeout                        = 60
  reserved_concurrent_executions = 5
  tags                           = { stage = var.tag }
  environment { variables = { TAG = var.tag } }
}

resource "aws_lambda_alias" "live" {
  name             = "live"
  function_name    = aws_lambda_function.app.function_name
  function_version = aws_lambda_function.app.version
}

resource "aws_lambda_function_url" "live" {
  function_name      = aws_lambda_function.app.function_name
  qualifier          = aws_lambda_alias.live.name
  authorization_type = "NONE"
  cors { allow_origins = ["https://${var.tag}.example"] }
}

resource "aws_lambda_permission" "bucket" {
  function_name = aws_lambda_function.app.function_name
  action        = "lambda:InvokeFunction"
  principal     = "s3.amazonaws.com"
  source_arn    = "arn:aws:s3:::bucket"
}

output "url" { value = aws_lambda_function_url.live.function_url }
"""


def test_opentofu_with_the_aws_provider(daemon, tmp_path):
    prefix = os.environ["QUICKTHAW_TEST_TOFU"]
    variables = {"TF_VAR_endpoint": daemon.url, "TF_VAR_secret": TOKEN, "CHECKPOINT_DISABLE": "1"}

    def tofu(*arguments):
        command = [f"{prefix}/bin/tofu", *arguments, "-no-color"]
        return run(*command, cwd=tmp_path, env=os.environ | variables).stdout

    (tmp_path / "main.tf").write_text(PLAN)
    (tmp_path / "layer.zip").write_bytes(zipped({"python/shared.py": ""}))
    tofu("init", f"-plugin-dir={prefix}/plugins")
    for word, tag in [("one", "a"), ("two", "b")]:
        variables["TF_VAR_tag"] = tag
        (tmp_path / "code.zip").write_bytes(zipped({"app.py": APP.format(word)}))
        tofu("apply", "-auto-approve")
        assert "No changes." in tofu("plan", "-detailed-exitcode")
        path = json.loads(tofu("output", "-json"))["url"]["value"].removeprefix(daemon.url)
        assert daemon.call("GET", path, None).json() == [word, tag, True]
    tofu("destroy", "-auto-approve")
    assert daemon.call("GET", "/v1/functions/app").status_code == 404
    assert daemon.boto().list_layers()["Layers"] == []
