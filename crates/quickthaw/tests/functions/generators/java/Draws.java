import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.security.SecureRandom;
import java.util.*;
import java.util.concurrent.*;
import java.util.random.RandomGenerator;
import javax.crypto.KeyGenerator;

/** Draws from each generator at start-up, and again for each request. */
public class Draws {
  static final Map<String, Callable<Object>> GENERATORS = new TreeMap<>();
  static final Random SEEDED = new Random(42);

  static String draw() throws Exception {
    var json = new StringJoiner(", ", "{", "}");
    for (var entry : GENERATORS.entrySet()) {
      json.add("\"" + entry.getKey() + "\": \"" + entry.getValue().call() + "\"");
    }
    return json.toString();
  }

  public static void main(String[] arguments) throws Exception {
    for (var name : List.of("DRBG", "SHA1PRNG", "NativePRNG")) {
      GENERATORS.put(name, SecureRandom.getInstance(name)::nextLong);
      GENERATORS.put("new " + name, () -> SecureRandom.getInstance(name).nextLong());
    }
    GENERATORS.put("UUID", UUID::randomUUID);
    GENERATORS.put("Math.random", Math::random);
    GENERATORS.put("Random", new Random()::nextLong);
    GENERATORS.put("nextGaussian", new Random()::nextGaussian);
    GENERATORS.put("new Random", () -> new Random().nextLong());
    GENERATORS.put("ThreadLocalRandom", () -> ThreadLocalRandom.current().nextLong());
    GENERATORS.put("SplittableRandom", new SplittableRandom()::nextLong);
    GENERATORS.put("new SplittableRandom", () -> new SplittableRandom().nextLong());
    GENERATORS.put("RandomGenerator", RandomGenerator.getDefault()::nextLong);
    GENERATORS.put("new RandomGenerator", () -> RandomGenerator.getDefault().nextLong());
    var keys = KeyGenerator.getInstance("AES");
    GENERATORS.put("AES key", () -> HexFormat.of().formatHex(keys.generateKey().getEncoded()));
    draw();
    SEEDED.nextInt();
    // A month later, this wakes at the very moment of the restore.
    var timer = Executors.newSingleThreadScheduledExecutor();
    var late = timer.schedule(() -> "{\"in a thread\": " + Math.random() + "}", 1, TimeUnit.HOURS);

    var server = HttpServer.create(new InetSocketAddress(8080), 0);
    server.createContext("/", exchange -> {
      try (exchange) {
        var answer = switch (exchange.getRequestURI().getPath()) {
          case "/seeded" -> "" + SEEDED.nextInt();
          case "/late" -> late.get();
          default -> draw();
        };
        var body = answer.getBytes();
        exchange.sendResponseHeaders(200, body.length);
        exchange.getResponseBody().write(body);
      } catch (Exception error) {
        error.printStackTrace();
      }
    });
    server.start();
  }
}
