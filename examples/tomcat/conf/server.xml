<Server port="-1">
  <Service name="Catalina">
    <!-- The port opens only once the web app has started, which is how a deploy knows. -->
    <Connector port="${port}" bindOnInit="false"/>
    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" appBase="webapps" workDir="/tmp/tomcat" autoDeploy="false"/>
    </Engine>
  </Service>
</Server>
