<%@ page contentType="text/html; charset=UTF-8" session="false" %>
<%@ page import="java.util.Objects, org.apache.tomcat.util.security.Escape" %>
<% String name = Objects.requireNonNullElse(request.getParameter("name"), "world"); %>
<!doctype html>
<title>Tomcat</title>
<h1>Hello, <%= Escape.htmlElementContent(name) %>!</h1>
<p>Java <%= Runtime.version().feature() %>, on <%= application.getServerInfo() %></p>
<form><input name="name" placeholder="Your name"></form>
